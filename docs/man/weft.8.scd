weft(8)

# NAME

weft - manage declustered RAID arrays that run in user space

# SYNOPSIS

*weft* _COMMAND_ [_NAME_] [_ARGUMENT_...] [*--json*]

*weft* [_COMMAND_] *--help*

*weft --version*

# DESCRIPTION

Weft joins disks, files or NBD exports into one redundant block device. *weft* makes such arrays,
starts and stops the *weftd*(8) that serves each, and tells it what to do.

_NAME_ has up to 48 letters, digits, "-", "\_" and ".". A _MEMBER_ is a file, a block device or an
NBD URI (nbd://, nbds:// or nbd+unix://) of at least 32 MiB. A member that already belongs to the
array can also be named by its slot number, serial number, name in /dev/disk/by-id or UUID, even
if the disk is gone. A name that fits several members is refused. Files and Unix sockets need no privilege.

A _SIZE_ is binary: 64K, 64k, 64KiB, "64 KB", 1.5G, 65536. A _TIME_ takes ms, s, m, h, d or y.
Names of codes and layouts ignore case.

With *--json*, a command prints one line of JSON. Sizes and offsets are bytes. Errors, warnings
and progress go to standard error.

No command waits for a hung disk longer than the array's *member-timeout*. A command that concerns
no known array, such as *scan*, uses the shortest timeout of any array on the machine.

# TERMS

*slot*
	A member's number in the array, from 0. A replacement takes over the slot.

*label*
	The superblock at both ends of each member. It describes the whole array.

*code*
	The RAID level. Its *tolerance* is the number of members that can be lost.

*stripe*, *strip*
	A stripe is data with the parity that protects it. A strip is the part of it on one member,
	which *mdadm*(8) calls a chunk.

*spare space*, *standby disk*
	Spare space is spread over all members, and a lost member is rebuilt into it. A standby disk
	is a whole unused disk: a hot spare.

*absent*, *failed*
	An absent member does not answer, and is taken back when it does. A failed one stays out until
	you take it back or replace it.

*drain*
	To copy a member that shows signs of failing into spare space, while it still works.

*domain*
	Members that can fail together, such as those of one enclosure or host.

# MAKING AND RUNNING

## create NAME MEMBER... [GEOMETRY]

Makes an array by writing its labels, but does not start it. It prints the geometry, whether that
was chosen for hard disks or flash, the capacity, the tolerance, and how much faster a rebuild is
than copying one member.

Before it writes anything, it refuses a member that is in use, is too small, is named twice (even
by different paths), or holds a file system, a partition table or an array's label. Remote members
on the same host form a domain, unless *--domain* is given.

*--format* _N_
	The on-member format, 1 or 2. The default is 2. Release 1.0.0 can open only format 1.
	See *upgrade*.

*--member-size* _SIZE_
	Make each missing file, sparse, of this size.

*--force*
	Overwrite what the members hold, and take over the name of a stopped array.

*--dry-run*
	Run the checks, print what *model* predicts, and write nothing.

## start NAME [MEMBER...]

Starts *weftd*(8) in the background, and returns once it serves. It passes on *--listen*,
*--tls-certificates*, *--tls-psk*, *--insecure*, *--read-only*, *--force*, *--uuid* and *--set*,
which that page describes. They stay in effect until the array is stopped cleanly.

For root with the default directories, it starts weft@_NAME_.service if systemd has that unit.
Otherwise the daemon logs to _NAME_.log in the runtime directory.

_NAME_ may be the array's UUID, as *scan* shows it. The array then runs under the name in its labels.

## stop NAME

Writes all cached data to the members, removes the block device, and returns once the daemon has
released the array's name and its members. It refuses while the device is in use.

*--force*
	Stop anyway. Whatever uses the device gets I/O errors.

## attach NAME

Makes the array a block device, linked as /dev/weft/_NAME_, and prints the kernel's path for it.
Each later start attaches it again, and fails if it cannot. If the driver cannot report the stripe
size to *mkfs*, the options that you should give *mkfs* are printed on standard error.

*--nbd*, *--ublk*
	The driver. The default is ublk where the kernel has it.

## detach NAME

Removes the block device, and no longer attaches it at a start. It refuses while the device is in
use.

*--force*
	Remove it anyway.

## set NAME [KEY=VALUE...]

Changes settings in the settings file and, if the array runs, in the daemon. If one is refused,
none is changed. The file keeps its comments. With no _KEY_, lists the settings in force. For a
stopped array with no *cache-size*, it shows the size that a start would choose now.
See *weft.toml*(5).

## reload NAME

Makes the daemon read its settings file again. If the file has an error, all settings stay as
they were.

# LOOKING

## list

Prints one line for each array: name, state, size, space in use and device. The state is that of
*status*, or "stopped", "unavailable", or "warning" for a healthy array that needs attention. The
exit status does not depend on it.

## status [NAME]

Shows an array, or all of them: the space in use, the last scrub, the standby disks, what is wrong
and which command mends it. A stopped array is read from its labels. Without _NAME_, *--json* gives
a list.

Each member is shown with its disk's serial number and model. One that is out is never shown by a
path that now leads to another disk.

A hint names a migration or an upgrade that would make a healthy array faster. It does not change
the exit status.

*--watch*
	Show it again every second, with throughput.

## events NAME

Shows the array's history of events. The newest 256 KiB are kept, also while the array is stopped.

*--follow*
	Keep showing new events; with *--json*, one object a line.

*--test*
	Send a test event to the *mail* address and the event program, and report how that ended.

## locate NAME OFFSET

Shows the member and offset that hold a byte of the array, and the rest of its stripe.

# MEMBERS

These commands, and those under JOBS, return as soon as the request is recorded. The work goes on
in the background, and *wait* follows it. A bare number is a slot; write ./3 for a file of that
name.

## fail NAME MEMBER

Marks a member as failed. It is rebuilt into spare space if there is some. This is refused if data
would become unreadable, which includes data whose checksums on another member are damaged. To
cancel a replacement, fail the new disk while it is still being filled.

## offline NAME MEMBER

Takes a member out until *online*, also across restarts. Nothing is rebuilt unless *rebuild* asks,
and no standby disk is used. Refused if data would become unreadable.

## online NAME MEMBER

Takes a member back, under any path, and writes to it what it has missed. Given a slot or a serial
number, it looks for the disk under its present name.

*--force*
	Take it even if it has been used for something else meanwhile, such as a file system. That is
	overwritten.

## clear NAME [MEMBER]

Resets the error counts and warnings of one member, or of all. It ends a drain, and tries the blocks
that could not be read again. It does not bring back a member that is out.

## spare NAME

Lists the array's standby disks, or changes them while it runs. Unless *auto-rebuild* is off, a
standby disk automatically replaces a member that has failed, is failing, or has been absent for
*rebuild-delay*. The disks are used in the order in which they were added.

*--add* _MEMBER_
	Repeatable. It is checked as by *replace*, with the same *--member-size* and *--force*, and must
	be as large as the smallest member. It gets a mark by which it is found under any name, and no
	other array takes it.

*--remove* _MEMBER_
	Repeatable. Name it by its path, serial number or UUID. Its mark is wiped, if it is there.

## replace NAME OLD NEW

Replaces the member _OLD_, failed or not, with _NEW_. If _OLD_ was rebuilt into spare space, that
space becomes free again. If _OLD_ still works, it stays in use until _NEW_ is complete.

_NEW_ is checked as by *create*, with the same *--member-size* and *--force*.
Not even *--force* takes a disk that shows the present label of a member of a running array.
_NEW_ may be one of the array's standby disks.

## migrate NAME [GEOMETRY]

Changes the array's members, geometry or size while it is in use. The members that stay keep their
order and their domains. What you do not name stays as it is, with these exceptions:

- The size becomes all that fits, unless *--size* or *--regroup* is given.
- *--regroup* chooses the width, the spares and the layout.
- *--media* chooses strip and tile anew, as *create* would.
- Giving domains to an array that had none changes its layout to string.
- In the layouts left-symmetric, right-symmetric and fixed, the width follows the member count.

With no flag at all, it grows the array into the room that its members have gained, because they
were replaced with larger ones or were enlarged in place. The latter needs format 2, and for NBD
members a restart of the array first.

*--add* _MEMBER_, *--remove* _MEMBER_
	Repeatable. New members are checked as by *create*, with the same *--member-size*.

*--regroup*
	Restore redundancy without new disks. The failed and absent members are dropped, and the data
	moves into wider stripes, which spend less space on parity. The code and the size stay. Each
	dropped member takes one spare with it, if any is left. The layout becomes the default,
	whatever it was: pddl, or string with domains or read costs. So a prime-groups array becomes
	a pddl array. No GEOMETRY flag can be given with it.

*--size* _SIZE_
	The new size; by default, all that fits. Shrinking needs it, and is refused if any data lies
	beyond it. Shrink the file system and discard the space behind it first.

*--force*
	Accept a lower fault tolerance, and overwrite what new members hold.

*--dry-run*
	Print the size, the tolerance, the bytes to move and the time, and change nothing.

*--cancel*
	Reverse the migration that is under way, and return to the earlier geometry and size. The
	array stays in use. It takes no other flag.

# JOBS

Jobs give way to clients, keep to the *job-rate* setting, and resume after a crash. A rebuild comes
before the clients while some stripes have no redundancy left.

## rebuild NAME

Rebuilds the failed, absent and offline members into spare space now, whatever *auto-rebuild* and
*rebuild-delay* say.

## scrub NAME

Verifies every checksum and every stripe, and repairs what it finds.

*--check-only*
	Only count the damage. If there is any, *wait* fails.

*--cancel*
	End the scrub that is under way.

## upgrade NAME

Converts a running array from on-member format 1 to format 2. This makes random reads and small
flushed writes faster on hard disks, writes long overwrites once instead of twice, and lets members
grow in place. The data is shifted within each member, on all members at once. The array stays in
use, and keeps its size and redundancy throughout. *It cannot be undone*, and release 1.0.0 cannot
open the array afterwards.

The room comes from the gap that each member keeps free for migrations. If an earlier migration has
left that in the wrong place, the upgrade begins with a migration of its own, which cannot be
cancelled. Very small members do not have enough room. Such a member keeps its old arrangement. It gains only the faster flushes, and the
mark that warns other programs off it. Enlarge it or replace it with a larger one, and run *upgrade*
again. Also run it again for a member that was out of the array.

A member with an unreadable block is converted once that block is repaired. The command is refused
while a job other than a scrub is under way.

*--dry-run*
	Print the gains, the bytes to move, the time and the memory needed, and change nothing.

## write-off NAME

Gives up for good the data that *status* lists as lost, even if a missing member still holds it.
Each block is tried once more first. Other data in the same stripes then has its full redundancy
again, and a migration that was waiting goes on. The lost ranges read as I/O errors until they are
written.

## pause NAME

Holds all jobs, rebuilds too, also across restarts.

## resume NAME

Lets paused jobs go on. It also retries a job that has failed, and data that could not be
reconstructed.

## wait NAME

Shows progress, rate and time left until no job is running or due. It fails if the last job failed
or lost data. A replacement or a catch-up whose disk drops out is abandoned, and does not count as
the last job; *wait* names the members that have failed. With *--json* it then prints the status.

*--timeout* _TIME_
	Fail after this long. The job goes on.

# LABELS

## examine MEMBER

Shows one member's label, and its disk's model and serial number. It only reads, so it is safe on a
running array. A member that has the arrangement of format 2 gets a line "segments", with the room
that it keeps for long overwrites. "In use, or not stopped in order" means that the array is running
or has crashed; it needs no action, since the next start recovers by itself.

## scan [MEMBER...]

Lists which of these, or of the machine's block devices, hold labels, and of which arrays. It
warns of labels that it cannot read, of disks that do not answer, and of named members that it
cannot open.

## rename NAME NEW [MEMBER...]

Gives a stopped array the name _NEW_, with its settings, standby disks and history. Enough of its
members must be there to start it; the others learn the name when they return. If it is cut short,
run it again.

If you name members, it renames the array that they belong to. Use that for disks from another
machine whose array has the same name as one of yours: yours is not touched, and may be running.
A copy of your own array has the same UUID, and is refused.

## destroy NAME [MEMBER...]

Wipes the labels of a stopped array, or only of the named members. With the last label go the
array's settings, its history and the marks on its standby disks.
The data is not overwritten, but cannot be read again. On a terminal it asks first.

Copies of members are wiped only if they are named. While the array runs, it wipes named disks that
are no longer part of it: those that have been replaced or removed, or are out and rebuilt into
spare space.

*--force*
	Do not ask, and pass over members that are out of reach.

# WITHOUT AN ARRAY

## layout --members N [GEOMETRY]

Draws a layout, and scores its balance and its rebuild load.

*--table*
	Show all rows until the pattern repeats, not only the first.

*--svg* _FILE_
	Write a picture.

*--member-size* _SIZE_
	Score it on members of this size.

## plan [GEOMETRY]

Shows what one request reads, computes and writes in one stripe, and what that costs. An _element_
is a strip or, in codes such as evenodd, one of its parts. _Data elements_ are numbered without the
parity, and _positions_ with it. Both count from 0, and a list looks like 0,2,4-7.

*--read* _I,J..._, *--write* _I,J..._
	The data elements to read, or to write.

*--repair* _P,Q..._, *--lost* _P,Q..._, *--cached* _P,Q..._
	The positions to rebuild, those that cannot be read, and those that are already in memory.

*--strategy* _S_, *--objective* _O_
	As in *weft.toml*(5).

*--all*
	Compare every strategy.

*--members* _N_
	Take the code and width that an array of _N_ would have. The default is 7.

## model --members N [GEOMETRY]

Predicts capacity, response time, rebuild time and reliability. With no geometry, it compares the
sensible ones and recommends one. It takes members of 8 GiB or more for hard disks, unless *--media*
says otherwise.

*--member-size* _SIZE_, *--member-rate* _SIZE_
	A member's size, and its transfer rate in bytes a second.

*--mttf* _TIME_, *--mttr* _TIME_, *--replace-time* _TIME_
	A member's mean time to failure; the time from a failure to whole redundancy, which is
	otherwise predicted; and the time until a replacement is in place.

*--domain-mttf* _TIME_, *--domain-mttr* _TIME_
	The mean time to failure, and to repair, of a whole domain.

*--seek* _TIME_, *--revolution* _TIME_
	The time of a seek across the whole disk, and of one turn of its platter. A rebuild's short
	seeks are taken to last a sixteenth of the first.

*--request-size* _SIZE_, *--request-rate* _N_
	The size of a client's request, and the number of requests a second.

# GEOMETRY

Defaults follow from the member count: a mirror for two, and from six on, raid6 with one
distributed spare on pddl. Strip and tile follow from the members' size and media.

*--code* _CODE_
	raid0, raid5, raid6, rs:_F_, mirror, raid10, raid51, evenodd, rdp, xcode, evenodd3, star,
	weaver2, weaver3, liberation, blaum-roth, cauchy:_F_ or ida:_F_, with _F_ the losses tolerated;
	_CODE_+spidre; or file:_PATH_ for a matrix of your own. The labels keep the matrix, so the file
	is not needed again.

*--width* _K_
	The members that a stripe spans, parity included.

*--spares* _S_
	How much spare space to spread over the members, counted in whole members.

*--layout* _LAYOUT_
	pddl, pddl-wrap, prime-groups, string, orthogonal, prime, relpr, datum, bibd, random,
	left-symmetric, right-symmetric or fixed.

*--strip* _SIZE_, *--tile* _SIZE_
	The size of a strip, and of a tile. A tile is a run of strips on one member whose stripes all
	lie on the same members, so that a rebuild can read it without seeking.

*--media* hdd|ssd
	Whether the members are hard disks, or anything that does not seek. Hard disks of 64 GiB or more
	get strips of 1M in tiles of 8M, which are filled in order. From 8 GiB they get shorter ones.
	All others get strips of 64K. Without this flag, *create* goes by what most members say. Virtual
	disks often claim to rotate although they do not.

*--domain* _LABEL_=_MEMBER_,_MEMBER_...
	Members that can fail together. Repeatable. Slots and ranges such as 0-3 work too, and "none"
	drops all domains.

*--read-cost* _COST_=_MEMBER_,_MEMBER_...
	Members that cost more than 1 to read, for the string layout. Repeatable.

# EXIT STATUS

*0*
	Done. For *status*: healthy.

*1*
	Failed or refused, with one line that names the cause and the remedy.

*2*
	Bad usage.

*3*
	For *status*: spared or degraded, or with a warning.

*4*
	For *status*: data is lost or unavailable, as it is while the array is stopped.

# ENVIRONMENT

See *weftd*(8) for the directories. *NO_COLOR* turns colour off.

# EXAMPLES

```
weft create tank /dev/sd[b-h]
weft start tank
weft attach tank
mkfs.ext4 /dev/weft/tank
weft replace tank 3 /dev/sdi && weft wait tank
```

# SEE ALSO

*weftd*(8), *weft.toml*(5)
