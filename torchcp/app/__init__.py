"""The application: commands, the review page and reports. The library never imports it."""
