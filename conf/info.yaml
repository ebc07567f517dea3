json: false        # print one JSON object for each input
