weft.toml(5)

# NAME

weft.toml - the settings of a Weft array

# SYNOPSIS

/etc/weft/_NAME_.toml

$XDG_CONFIG_HOME/weft/_NAME_.toml

# DESCRIPTION

Each line is _KEY_ = "_VALUE_", as in TOML, and # begins a comment. The quotes may be left out.
Letter case does not matter except in paths. The file may be UTF-8 or UTF-16, with any line ending;
Weft writes it back as UTF-8. An error names the file, the line and the key.

The file is optional: the members alone are enough to open an array. Change it with *weft set*, or
with an editor and then *weft reload*.

# SETTINGS THAT TAKE EFFECT AT ONCE

*auto-rebuild* (on)
	Whether a lost or failing member is automatically rebuilt into spare space, or onto a standby
	disk: on or off.

*rebuild-delay* (10m)
	How long a member may be absent before that rebuild starts. A failed one is rebuilt at once.

*job-rate* (0)
	The most bytes a second that a rebuild, replacement, scrub, migration or upgrade works through.
	0 is no limit.

*cache-size* (128M)
	Memory for data and checksums, from 1M. Up to half of it is a file in the runtime directory.
	If it is not set, or is set to auto, each start chooses a size, which *weft set* shows.

	Small arrays get 128M, and hard disks up to 128M each. Format 2 adds 12 MB for each TB of
	members, to hold the index that leads to their checksums and data. In format 1, members other
	than hard disks get about 48M for each TiB. The choice stays within an eighth of the machine's
	memory, the cgroup's limit and the room in the runtime directory. A smaller cache is only slower.

*threads* (auto)
	Threads for copying, checksums and parity, from 1 to 64. auto is one for each core, up to 4.

*strategy* (auto)
	How Weft chooses, for each parity that a write changes, between updating the old parity and
	computing it afresh. baseline uses a fixed rule, gradient decides one parity after another by
	cost, and exhaustive tries all combinations. auto takes the cheapest of gradient, updating all
	and computing all. *weft plan* shows the result.

*objective* (commands)
	What counts as the cost in that choice: commands sent to the members, xor (arithmetic),
	buffers in memory, or bytes read and written.

*window* (2)
	When a changed stripe is written out to make room in the cache, changes in this many stripes
	before it and after it are written too, which saves seeks. With 2, evicting stripe 10 writes
	what has changed in stripes 8 to 12. From 0 to 1024.

*member-timeout* (30s)
	A member is marked absent if it takes this long to open, is silent for this long with requests
	to answer, or leaves one request unanswered for this long while it answers others. Time in
	Weft's own queue does not count. Allow sleeping disks enough time to spin up.

	It is also how long I/O is held while too many members are gone, and the longest that a write
	waits for read errors to pass before it gives up unreadable data in its stripe.

*probe-interval* (1m)
	A member that has not been read for this long is tested with a read of 4 KiB. A rotating SCSI
	or SATA disk gets TEST UNIT READY instead, which does not wake it. From 1s; 0 or off is never.

*error-limit* (50)
	A member with this many errors within *error-window* counts as failing, and is copied into
	spare space. In a burst, only a few errors a second are counted. A timeout counts as a third
	of the limit. 0 or off is never.

*error-window* (24h)
	The time over which errors are counted. From 1s.

*slow-limit* (100ms)
	A member whose reads or writes take longer than this, and 8 times as long as the others', is
	slow. It is named in a warning after 10 seconds. 0 or off is never.

*slow-time* (30s)
	A member that is slow for this long counts as failing. From 1s.

*discard* (on)
	Whether space that clients trim is given back to the members, some seconds later: on or off.
	Files get holes, block devices discards and exports trims. What is trimmed while it is off,
	or just before a crash, keeps its space.

*mail*
	Addresses, separated by commas, that are told of trouble through *sendmail*(8). Each is _USER_ or
	_USER_@_DOMAIN_, in ASCII.

*event-program*
	The absolute path of a program to run on each event, one at a time, for at most a minute. Its
	arguments are the event's kind, the array, the member or "", and a sentence. The same are in
	WEFT_EVENT, WEFT_ARRAY, WEFT_MEMBER and WEFT_TEXT, with WEFT_TIME. WEFT_SLOT, WEFT_MODEL,
	WEFT_SERIAL and WEFT_BY_ID tell the member and its disk, where they are known.

# SETTINGS THAT TAKE EFFECT AT THE NEXT START

*metrics*
	_HOST_:_PORT_ at which to serve /metrics to Prometheus, with no authentication.

*member-wait* (30s)
	How long the first start after a boot waits for late members.

*shared-members* (off)
	Whether other machines can reach the block devices too, as with iSCSI, NVMe-oF or RBD. If so,
	the daemon keeps a heartbeat on them, as it does on NBD members, so that a second machine
	refuses to start the array.

*attach* (off)
	The kernel device to make at each start: off, auto, nbd or ublk. *weft attach* and
	*weft detach* set it.

*listen*
	_HOST_:_PORT_ at which to serve NBD over TCP too.

*insecure* (off)
	Whether *listen* may name an address other than loopback without TLS. Anyone who reaches the
	port can then read and write the array.

*tls-certificates*
	A directory with ca-cert.pem, server-cert.pem, server-key.pem and perhaps ca-crl.pem. A client
	needs a certificate from that authority.

*tls-psk*
	A file of _USER_:_KEY_ lines, as *psktool*(1) writes them.

*max-connections* (128)
	The most NBD connections at a time, up to 4096.

# KEYS THAT WEFT KEEPS UP TO DATE

*uuid*
	Tells this array from others of the same name.

*members*
	The paths at which a start looks for the members first. A path that is not printable UTF-8 is
	percent-encoded after file://.

# EXAMPLE

```
job-rate = "100M"  # Leave room for the nightly backup.
mail = "root"
```

# SEE ALSO

*weft*(8), *weftd*(8)
