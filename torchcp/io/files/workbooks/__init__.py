"""Spreadsheets' own formats: reading a sheet, writing a new one, and adding to a user's."""
