"""The ground's heights: DEMs, geoids and their voids."""
