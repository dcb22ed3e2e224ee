"""From a case file to result files: settings, methods, initial data and the run itself."""
