"""The two combiners of forecast tables.

Every call takes one path. `inputs` checks a table and sorts its rows. `arriving` sorts out what is
new in them, and takes in outcomes. `playing` asks the `clock` when each outcome is due, and has
`method` issue and learn in that order. All this is done on a draft of the `memory`.
"""
