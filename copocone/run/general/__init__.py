"""One run on a general form, which is what a `Program` is read into."""
