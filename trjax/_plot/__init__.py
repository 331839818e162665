"""The drawing behind `trjax.plot`."""
