CREATE TYPE mood AS ENUM ('calm', 'glad');
-- 3,200 characters that do not compress, so that they are stored out of line.
CREATE FUNCTION large(seed bigint) RETURNS text LANGUAGE sql IMMUTABLE
    AS $$ SELECT string_agg(md5((seed * 100 + i)::text), '') FROM generate_series(0, 99) i $$;
CREATE FUNCTION some_mood(seed bigint) RETURNS mood LANGUAGE sql STABLE
    AS $$ SELECT moods[1 + seed % cardinality(moods)] FROM enum_range(NULL::mood) moods $$
