"""The local web page of ``torchcp review``. Nothing here is public API."""
