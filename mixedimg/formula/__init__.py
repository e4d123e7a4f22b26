"""R formula text and a table become a design. Only this package imports formulaic and patsy."""
