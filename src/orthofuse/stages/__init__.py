"""The seven stages, files in and files out. Each is the function `NAME(job, out)` in the file of that name."""

from orthofuse.compatibility import keep_old_modules

keep_old_modules()
