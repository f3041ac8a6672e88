"""One module or folder for each file format. `io.reading` and `io.writing` choose among them."""
