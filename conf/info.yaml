shape: null        # [height,width] of a page, for files with no header
dtype: null        # their numbers, as numpy names them; by default uint16
skip: 0            # their bytes before the first page
threads: null      # by default, one for each core
json: false        # print one JSON object for each input
