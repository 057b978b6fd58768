"""What any program needs: safe files, databases, child processes, settings and wording."""
