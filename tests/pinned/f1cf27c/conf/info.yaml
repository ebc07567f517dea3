threads: null      # by default, one for each core
json: false        # print one JSON object for each input
