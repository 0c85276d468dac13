"""From a data frame to a result: prepare the tasks, score them, fuse them, infer."""
