"""What runs the gadgets: this process, a server, or a Gadgetron."""
