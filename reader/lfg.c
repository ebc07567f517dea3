/* The library. It is one unit of compilation, so that it exports only the names in lfg.h.
 * Each part uses only those above it, and names the page of docs/ that it follows.
 */
#define _POSIX_C_SOURCE 200809L /* for fseeko, where a long cannot span a stream */
#define _FILE_OFFSET_BITS 64

#include "lfg.h"

#include <errno.h>
#include <inttypes.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define ZLIB_CONST
#include <lzma.h>
#include <zlib.h>

#include "library/integers.c"
#include "library/support.c"
#include "library/hashes.c"
#include "library/json.c"
#include "library/container.c"
#include "library/tiles.c"
#include "library/network.c"
#include "library/program.c"
#include "library/fit.c"
#include "library/entropy.c"
#include "library/archive.c"
#include "library/recording.c"
#include "library/live_tables.c"
#include "library/live.c"
#include "library/tracks.c"
#include "library/kept.c"
#include "library/spans.c"
#include "library/lytro.c"
#include "library/api.c"
