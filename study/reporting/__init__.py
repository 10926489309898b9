"""The one builder of reports: the page, its charts and maps, and the folder that it goes into."""
