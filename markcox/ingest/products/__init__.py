"""What each product in the fills is: by its name, its NDC, or a pharmacist's override."""
