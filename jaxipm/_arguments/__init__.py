"""The reading of arguments: arrays, functions and options are checked, and given the form that a back end takes."""
