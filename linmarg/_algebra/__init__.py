"""The careful path: exact linear algebra, with arrays in and arrays out."""
