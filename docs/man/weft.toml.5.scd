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
	Whether a lost or failing member is moved into spare space, or onto a standby disk, without
	being asked: on or off.

*rebuild-delay* (10m)
	How long a member may be absent before that. A failed one is rebuilt at once.

*job-rate* (0)
	The most bytes a second that a job restores, verifies or moves. 0 is no limit.

*cache-size* (128M)
	Memory for blocks and checksums, from 1M. Up to half of it lies in the runtime folder. If it is
	not set, or is set to auto, each start chooses a size, and *weft set* shows that. Small arrays
	get 128M. Hard disks get up to 128M each, and other members about 48M for each TiB. The choice
	stays within an eighth of memory, the cgroup's limit and the room in the runtime folder.

*threads* (auto)
	From 1 to 64. auto is one for each core, up to 4.

*strategy* (auto)
	How a write's plan is found: auto, baseline, gradient or exhaustive.

*objective* (commands)
	What a plan has least of: commands, xor, buffers or bytes.

*window* (2)
	Stripes on each side of one that leaves the cache that are written with it, up to 1024.

*member-timeout* (30s)
	How long a member of any kind may take to open, be silent while requests are outstanding, or
	pass one over while it answers others. It is then absent. Time in Weft's own queue does not
	count. Leave sleeping disks time to spin up. It is also how long I/O
	is held while too many members are gone, and the longest that a write waits for read errors to
	pass before it gives data up.

*probe-interval* (1m)
	A member that has had no read for so long gets one of 4 KiB. A rotating SCSI or SATA disk gets
	TEST UNIT READY instead, which does not wake it. From 1s; 0 or off is never.

*error-limit* (50)
	A member with so many errors within *error-window* is failing. A burst counts for only a few
	errors a second, and a timeout for a third of the limit. 0 or off is never.

*error-window* (24h)
	From 1s.

*slow-limit* (100ms)
	A member whose reads or writes take longer than this, and 8 times as long as the others', is
	slow. It is named in a warning after 10 seconds. 0 or off is never.

*slow-time* (30s)
	A member that is slow for so long is failing. From 1s.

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
	Whether other machines can reach the block devices too, as with iSCSI, NVMe-oF or RBD. Then
	they are guarded as remote members are.

*attach* (off)
	The kernel device to make at each start: off, auto, nbd or ublk. *weft attach* and
	*weft detach* set it.

*listen*
	_HOST_:_PORT_ at which to serve NBD over TCP too.

*insecure* (off)
	Whether that may be beyond loopback without TLS.

*tls-certificates*
	A folder with ca-cert.pem, server-cert.pem, server-key.pem and perhaps ca-crl.pem. A client
	needs a certificate from that authority.

*tls-psk*
	A file of _USER_:_KEY_ lines, as *psktool*(1) writes them.

*max-connections* (128)
	The most NBD connections at a time, up to 4096.

# KEYS THAT WEFT KEEPS UP TO DATE

*uuid*
	Tells this array from others of the same name.

*members*
	Where to look first. A path that is not printable UTF-8 is percent-encoded after file://.

# EXAMPLE

```
job-rate = "100M"  # Leave room for the nightly backup.
mail = "root"
```

# SEE ALSO

*weft*(8), *weftd*(8)
