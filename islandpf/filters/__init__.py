"""The mathematics of filtering, free of sockets and threads' timing.

A method has two halves. Its `Islands` obey orders and report; its `Centre` concludes from the reports and
gives the next order. `loop.Run` is the one time loop, and a transport takes orders and reports between the
halves: a function call in one process, ZeroMQ between machines.
"""
