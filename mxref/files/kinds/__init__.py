"""One module for each kind of file. Each opens one as Contents, and writes entries to one."""
