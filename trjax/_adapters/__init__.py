"""trjax behind the interfaces of other libraries."""
