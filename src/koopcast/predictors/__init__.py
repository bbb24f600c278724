"""What a fit leaves behind: plain torch modules that forecast. They are saved and run without Lightning."""
