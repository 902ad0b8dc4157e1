"""The likelihood when effects change with time, in time linear in the rows."""
