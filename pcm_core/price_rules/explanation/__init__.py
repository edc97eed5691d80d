"""Why a published price is what it is. Each price rule adds its own part."""
