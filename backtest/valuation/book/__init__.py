"""A book's figures by cohort, and the error of its grouping."""
