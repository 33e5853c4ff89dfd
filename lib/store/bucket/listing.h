/* Going through the objects under a path, in both buckets, to look at them or to delete them. */
#ifndef LARDER_LISTING_H
#define LARDER_LISTING_H

#include "store/bucket/remote.h"

enum choice { OBJECT_KEEP, OBJECT_DELETE, OBJECT_DESCRIBE };

struct listed {
	const char *path;
	const struct key *key;   /* NULL if Larder would not serve it */
	int64_t modified_at;     /* by S3's clock; 0 if unknown */
	const struct seal *seal; /* NULL until it has been described, which costs a request */
};

struct listing {
	const struct project *project;
	const char *prefix;

	/* Is asked again, with the seal, after OBJECT_DESCRIBE. A fault goes in `result`. */
	enum choice (*choose)(struct listing *listing, const struct listed *object);
	const void *arg;
	bool deletes; /* each page is then dealt with while no upload of the project runs here */
	progress_fn
	    *go_on; /* gets the number of objects deleted; without `deletes`, of those listed */

	enum result result;
};

enum result listing_run(struct listing *listing);

#endif
