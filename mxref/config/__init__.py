"""Every choice that changes a bit, as data: Config, orders, aligned adders and GPUs."""
