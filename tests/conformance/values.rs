//! Values read as `to_jsonb` gives them, from the first copy and the stream, in the store and the
//! feed.

use crate::support::{Database, Pgwake};

/// Gives table `t` the rows once before the start and once after it.
#[track_caller]
fn check(types: &str, columns: &str, rows: &[&str]) {
    let database = Database::shared(&format!(
        "{types};\nCREATE TABLE t ({columns}, id serial PRIMARY KEY)"
    ));
    // None of these may reach a value.
    for setting in [
        "TimeZone = 'Asia/Kathmandu'",
        "DateStyle = 'German'",
        "IntervalStyle = iso_8601",
        "bytea_output = escape",
        "extra_float_digits = -5",
    ] {
        database.sql(&format!("ALTER DATABASE {} SET {setting}", database.name));
    }
    let insert = || {
        rows.iter()
            .for_each(|row| database.sql(&format!("INSERT INTO t VALUES ({row})")))
    };
    insert();
    let pgwake = Pgwake::feed(&database, &[]);
    insert();
    database.sql("INSERT INTO t DEFAULT VALUES");
    pgwake.assert_equal(&database, &["t"]);
    database.assert_rows("t", &pgwake.topics().rows("t"));
}

#[test]
fn nan_infinity_and_extreme_numbers() {
    check(
        "",
        "f float8, r float4, n numeric, ts timestamptz, d date, i int8",
        &[
            "'NaN', 'NaN', 'NaN', 'infinity', '-infinity', 9223372036854775807",
            "'-Infinity', 'Infinity', 'Infinity', '-infinity', 'infinity', -9223372036854775808",
            "'-0', '-0', 0, NULL, NULL, 0",
            "1.7976931348623157e308, 3.4028235e38, 1e300 + 0.10",
            "'5e-324', '1e-45', -0.000000000000000000000000000001230",
            "0.1::float8 + 0.2, 1.1, 123456789012345678901234567890.123456789012345678901234567890",
        ],
    );
}

#[test]
fn bc_and_extreme_dates() {
    check(
        "",
        "d date, ts timestamp, tm time, tz timestamptz, tt timetz, i interval",
        &[
            "'0100-03-01 BC', '0001-01-01 00:00', '24:00:00', '0044-03-15 12:00+01 BC', \
             '01:02:03.5+05:45', '-178000000 years'",
            "'0100-03-01', '294276-12-31 23:59:59.999999', '00:00', \
             '1880-01-01 00:00 Europe/Amsterdam', '24:00-15:59', '1 mon -2 days 00:00:03'",
            "'5874897-12-31', '4713-01-01 00:00:00.5 BC', '12:00:00.000001', \
             '2024-02-29 23:59:59.25-08'",
        ],
    );
}

#[test]
fn money_is_exact_to_the_cent() {
    check(
        "",
        "m money, ms money[]",
        &[
            "'-1234.56', '{-1234.56,0}'",
            "'92233720368547758.07'",
            "'-92233720368547758.08'",
        ],
    );
}

#[test]
fn text_bytes_and_the_other_scalars() {
    check(
        "",
        r#"s text, c char(4), b bytea, "q""uo\te" bool, u uuid, ip inet, bits varbit,
               x xml, o oid, ch "char", p point, v tsvector, l pg_lsn,
               rc regclass, iv int2vector, ov oidvector"#,
        &[
            r#"E'tab\t nl\n cr\r bs\\ q" \x01\x0b\x7f größe 😀 \\N', 'a', '\x00ff5c', true,
               'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11',
               '::1/64', B'101', NULL, 4000000000, 'x', '(1.5,-2)',
               'a:1 b', '16/B374D848', 't', '1 2', '3 4'"#,
            r"'', '', '', false, NULL, NULL, '', NULL, 0, '', NULL, '', NULL, 'pg_class', '', ''",
            r"'\N', 'NULL'",
        ],
    );
}

#[test]
fn json_is_normalised_as_jsonb_would() {
    check(
        "",
        "j json, b jsonb, js json[], bs jsonb[]",
        &[
            r#"E'{"a": 1,\n "a": [1e2, 1.50, -0, {"\\u00e9": "\\ud83d\\ude00"}]}',
               '{"k": [1.10, null, "x\ny"], "": {}}',
               ARRAY['{"a": "b,c"}', 'null', NULL]::json[], ARRAY['"s"', '[1, 2]']::jsonb[]"#,
            "' 7 ', 'null'",
            "(repeat('[', 100) || repeat(']', 100))::json, '123456789012345678901234567890.5'",
        ],
    );
}

#[test]
fn arrays_domains_enums_composites_and_ranges() {
    check(
        "CREATE EXTENSION hstore;
         CREATE TYPE hue AS ENUM ('red', 'a \"b\", c', 'NULL');
         CREATE DOMAIN qty AS int CHECK (VALUE > 0);
         CREATE DOMAIN qtys AS qty[];
         CREATE TYPE pair AS (a text, gone int, b int);
         ALTER TYPE pair DROP ATTRIBUTE gone;
         CREATE TYPE nest AS (p pair, ps pair[], at timestamptz, h hue, j jsonb);
         CREATE TYPE nothing AS ();
         CREATE TYPE one AS (a text);
         CREATE TYPE span AS RANGE (subtype = float8)",
        "a int[], s text[], bx box[], h hue, hs hue[], q qty, qs qtys[], p pair, n nest[], \
         z nothing, o one,
         r int4range, tr tstzrange, mr nummultirange, sp span, hs2 hstore, f float8[]",
        &[
            r#"'{{1,2},{NULL,4}}', ARRAY['', 'NULL', NULL, 'a"b\c', '{x}', ' '],
               ARRAY['(1,1),(0,0)', '(2,2),(1,1)']::box[],
               'a "b", c', ARRAY['NULL', NULL]::hue[], 3, ARRAY['{1,2}'::qtys, '{}'::qtys],
               ROW('x y', 1),
               ARRAY[ROW(ROW('"\', NULL), ARRAY[ROW('', 2), ROW('(,)', 3), NULL]::pair[],
                         '2020-01-01', 'red', '{"a": "\""}')]::nest[],
               ROW(), ROW(NULL), '[1,5]', '[2020-01-01,infinity)', '{[1.5,2),[3,)}', '[0.1,1e30]',
               'a=>1, "b\"c"=>NULL, ""=>"NULL"',
               '{NaN,1e20,-0}'"#,
            "'[0:1]={7,8}', '{}', '{}', NULL, '{}', NULL, NULL, ROW(NULL, NULL), '{}', NULL, \
             ROW(''), 'empty', NULL, '{}', NULL, ''",
        ],
    );
}

#[test]
fn a_null_does_not_become_the_default_and_the_copy_reads_like_the_stream() {
    let database = Database::shared(
        "CREATE TYPE pair AS (a text, b int);
         CREATE TABLE t (id int PRIMARY KEY, p pair, i interval, n int DEFAULT 9);
         INSERT INTO t VALUES (1, ROW('x y', 1), '1 mon -2 days 00:00:03', NULL)",
    );
    let pgwake = Pgwake::follow(&database, &[]);
    database.sql("INSERT INTO t SELECT 2, p, i, n FROM t");
    pgwake.wait();
    let row = |id| {
        format!(r#"{{"id":{id},"p":{{"a":"x y","b":1}},"i":"1 mon -2 days +00:00:03","n":null}}"#)
    };
    assert_eq!(pgwake.lines(&["query", "t"]), [row(1), row(2)]);
}

#[test]
fn another_lc_monetary_changes_nothing() {
    // The machine may have no locale but C, so the server is given one of its own.
    let mut database = Database::new(
        "CREATE TABLE t (id int PRIMARY KEY, m money); INSERT INTO t VALUES (1, '-1234.56')",
    );
    database.restart("fast", |cluster| {
        let source = "LC_MONETARY\nint_curr_symbol \"EUR \"\ncurrency_symbol \
                      \"EUR\"\nmon_decimal_point \",\"\nmon_thousands_sep \".\"\nmon_grouping \
                      3\npositive_sign \"\"\nnegative_sign \"-\"\nint_frac_digits \
                      2\nfrac_digits 2\np_cs_precedes 0\np_sep_by_space 1\nn_cs_precedes \
                      0\nn_sep_by_space 1\np_sign_posn 1\nn_sign_posn 1\nEND LC_MONETARY\n";
        cluster.write("euro.source", source.as_bytes());
        let characters: String = (0..128)
            .map(|code| format!("<U{code:04X}> \\x{code:02x}\n"))
            .collect();
        cluster.write(
            "ascii",
            format!(
                "<code_set_name> \
                 ANSI_X3.4-1968\nCHARMAP\n{characters}END \
                 CHARMAP\n"
            )
            .as_bytes(),
        );
        cluster
            .command("localedef")
            .args(["--force", "-f", "./ascii", "-i", "./euro.source", "./euro"])
            .output()
            .unwrap();
    });
    database.sql("ALTER DATABASE postgres SET lc_monetary = 'euro'");
    assert_eq!(
        database.value("SET LOCAL lc_monetary = 'euro'; SELECT m FROM t"),
        "-1.234,56 EUR"
    );
    let pgwake = Pgwake::follow(&database, &[]);
    database.sql("INSERT INTO t SELECT 2, m FROM t");
    pgwake.wait();
    assert_eq!(
        pgwake.lines(&["query", "t"]),
        [
            r#"{"id":1,"m":"-$1,234.56"}"#,
            r#"{"id":2,"m":"-$1,234.56"}"#
        ]
    );
}
