"""The compiled code behind fastgnet. Nothing here is public."""
