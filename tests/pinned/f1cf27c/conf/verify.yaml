threads: null      # by default, one for each core
cluster: null      # the address of a Dask scheduler, whose workers see the same files
json: false        # print one JSON object for each input
