weft(8)

# NAME

weft - manage declustered RAID arrays that run in user space

# SYNOPSIS

*weft* _COMMAND_ [_NAME_] [_ARGUMENT_...] [*--json*]

*weft* [_COMMAND_] *--help*

*weft --version*

# DESCRIPTION

*weft* makes arrays, starts and stops the *weftd*(8) that serves each, and tells it what to do.

_NAME_ has up to 48 letters, digits, "-", "\_" and ".". A _MEMBER_ is a file, a block device or an
NBD URI (nbd://, nbds:// or nbd+unix://) of at least 32 MiB. Where it names a present member, its
slot number, serial number, name in /dev/disk/by-id or UUID works too, also when it is gone. A name
that fits several members is refused. Files and Unix sockets need no privilege.

A _SIZE_ is binary: 64K, 64k, 64KiB, "64 KB", 1.5G, 65536. A _TIME_ takes ms, s, m, h, d or y.
Names of codes and layouts ignore case.

With *--json*, a command prints one line of JSON. Sizes and offsets are bytes. Errors, warnings
and progress go to standard error.

No command waits for a hung disk beyond the array's *member-timeout*. Those that concern no known
array, such as *scan*, take the least of all arrays'.

# MAKING AND RUNNING

## create NAME MEMBER... [GEOMETRY]

Writes the labels, and prints the geometry, the media that it was chosen for, the capacity, the
tolerance and the rebuild speed-up. It does not start the array. Before it writes anything it
refuses a member that is in use, is named twice under any alias, is too small, or holds a file
system, a partition table or an array's label. The remote members of one host form a domain
unless *--domain* is given.

*--member-size* _SIZE_
	Make each missing file, sparse, of this size.

*--force*
	Overwrite what the members hold, and take over the name of a stopped array.

*--dry-run*
	Run the checks, print what *model* predicts, and write nothing.

## start NAME [MEMBER...]

Starts *weftd*(8) in the background, and returns once it serves. It takes that program's *--listen*,
*--tls-certificates*, *--tls-psk*, *--insecure*, *--read-only*, *--force*, *--uuid* and *--set*,
which last until the array stops in order. For root with the default folders, it goes through
weft@_NAME_.service where systemd has that unit. Otherwise the log is _NAME_.log in the runtime
folder.

_NAME_ may be the array's UUID, as *scan* shows it. The array then runs under the name in its labels.

## stop NAME

Writes everything back, removes the block device, and returns once the daemon has let go of its
name and its members. It refuses while the device is in use.

*--force*
	Stop anyway. Whatever uses the device gets I/O errors.

## attach NAME

Makes the array a block device, linked as /dev/weft/_NAME_, and prints the kernel's path for it.
Each later start attaches it again, and fails if it cannot. If the driver cannot report the stripe,
the options that tell *mkfs* of it are printed on standard error.

*--nbd*, *--ublk*
	The driver. The default is ublk where the kernel has it.

## detach NAME

Removes the block device, and no longer attaches it at a start. It refuses while the device is in
use.

*--force*
	Remove it anyway.

## set NAME [KEY=VALUE...]

Changes settings in the file and, if the array runs, in the daemon: all of them or none. The file
keeps its comments. With no _KEY_, lists the settings in force. For a stopped array with no
*cache-size*, it shows the size that a start would choose now. See *weft.toml*(5).

## reload NAME

Makes the daemon read its settings file again. After an error, nothing has changed.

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

A hint names a migration that would make a healthy array faster. It does not change the exit status.

*--watch*
	Show it again every second, with throughput.

## events NAME

Shows the history, which outlives the daemon and keeps the newest 256 KiB.

*--follow*
	Keep showing new events; with *--json*, one object a line.

*--test*
	Send a test event to the *mail* address and the event program, and report how that ended.

## locate NAME OFFSET

Shows the member and offset that hold a byte of the array, and the rest of its stripe.

# MEMBERS

These and the jobs below return once their work is recorded; *wait* follows it. A bare number is
a slot; write ./3 for a file of that name.

## fail NAME MEMBER

Takes a member out. It is rebuilt into spare space if there is some. Refused if data would become
unreadable, also for want of another member's damaged checksums. Naming a replacement that is still
joining gives that replacement up.

## offline NAME MEMBER

Takes a member out until *online*, also across restarts. Nothing is rebuilt unless *rebuild* asks,
and no standby disk is used. Refused if data would become unreadable.

## online NAME MEMBER

Takes a member back, by any path, and catches it up. Given a slot or a serial number, it looks for
the disk under its present name.

*--force*
	Overwrite what was written to it apart from the array, such as a file system.

## clear NAME [MEMBER]

Resets the error counts and warnings of one member, or of all. It ends a drain, and tries the blocks
that could not be read again. It does not bring back a member that is out.

## spare NAME

Lists the array's standby disks, or changes them while it runs. One takes, by itself, the slot of a
member that has failed, is failing, or has been absent for *rebuild-delay*, unless *auto-rebuild* is
off. They are used in the order in which they were added.

*--add* _MEMBER_
	Repeatable. It is checked as by *replace*, with the same *--member-size* and *--force*, and must
	be as large as the smallest member. It gets a mark by which it is found under any name, and no
	other array takes it.

*--remove* _MEMBER_
	Repeatable. Name it by its path, serial number or UUID. Its mark is wiped, if it is there.

## replace NAME OLD NEW

Moves a slot, failed or not, onto a new member, and frees its spare space. A working _OLD_ serves
until _NEW_ is whole. _NEW_ is checked as by *create*, with the same *--member-size* and *--force*.
Not even *--force* takes a disk that shows the present label of a member of a running array.
_NEW_ may be one of the array's standby disks.

## migrate NAME [GEOMETRY]

Changes the array's shape in place while it serves. What is not named stays as it is, and the
members that stay keep their order and their domains. With no flag at all, it claims the room that
larger replacements have brought. With *--media*, it chooses strip and tile anew, as *create* would.

*--add* _MEMBER_, *--remove* _MEMBER_
	Repeatable. New members are checked as by *create*, with the same *--member-size*.

*--regroup*
	Do without the failed and absent members: keep the size, in fewer and wider stripes.

*--size* _SIZE_
	The new size; by default, all that fits. Shrinking needs it, and is refused if anything is
	allocated beyond it.

*--force*
	Accept a lower fault tolerance, and overwrite what new members hold.

*--dry-run*
	Print the size, the tolerance, the bytes to move and the time, and change nothing.

*--cancel*
	Turn the migration under way round, and return to the shape and size from before, while
	serving. It takes no other flag.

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

## write-off NAME

Tries the lost ranges once more, and gives up for good what still cannot be computed, even if a
missing member holds it. The data that shares its parity then has its redundancy back, and a
migration that waits for it goes on. The ranges read as I/O errors until they are written.

## pause NAME

Holds all jobs, rebuilds too, also across restarts.

## resume NAME

Lets them go on. A job that has failed, and data that could not be computed, are tried again now.

## wait NAME

Shows progress, rate and time left until no job is running or due. It fails if the last job failed
or lost data. With *--json* it then prints the status.

*--timeout* _TIME_
	Fail after this long. The job goes on.

# LABELS

## examine MEMBER

Shows one member's label, and its disk's model and serial number. It only reads, so it is safe on a
running array.

## scan [MEMBER...]

Lists which of these, or of the machine's block devices, hold labels, and of which arrays. It
warns of labels that it cannot read, of disks that do not answer, and of named members that it
cannot open.

## rename NAME NEW [MEMBER...]

Gives a stopped array the name _NEW_, with its settings, standby disks and history. Enough of its
members must be there to start it; the others learn the name when they return. If it is cut short,
run it again.

With members, it renames the array on those. This machine's own array _NAME_, if that is another,
stays as it is and may be running. A copy of that array has its UUID, and is refused.

## destroy NAME [MEMBER...]

Wipes the labels of a stopped array, or of these members of it, and with the last of them its
settings, its history and the marks of its standby disks. The data is not overwritten, but cannot be
read again. On a terminal it asks first.

Copies of members are wiped only if they are named. While the array runs, it wipes named disks that
are no longer part of it: those that have been replaced or removed, or are out and rebuilt into
spare space.

*--force*
	Do not ask, and pass over members that are out of reach.

# WITHOUT AN ARRAY

## layout --members N [GEOMETRY]

Draws a layout, and scores its balance and its rebuild load.

*--table*
	Show the whole period.

*--svg* _FILE_
	Write a picture.

*--member-size* _SIZE_
	Score it on members of this size.

## plan [GEOMETRY]

Shows what one request reads, computes and writes in one stripe, and what that costs. Data elements
and stripe positions count from 0; a list looks like 0,2,4-7.

*--read* _I,J..._, *--write* _I,J..._
	Data elements.

*--repair* _P,Q..._, *--lost* _P,Q..._, *--cached* _P,Q..._
	Positions to rebuild, that cannot be read, and that are in memory.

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
	A member's size, and its bytes a second.

*--mttf* _TIME_, *--mttr* _TIME_, *--replace-time* _TIME_
	A member's mean time to failure; the time from a failure to whole redundancy, which is
	otherwise predicted; and the time until a replacement is in place.

*--domain-mttf* _TIME_, *--domain-mttr* _TIME_
	The same for a whole domain.

*--seek* _TIME_, *--revolution* _TIME_
	A full stroke, and one turn of a platter. A rebuild's short seeks take a sixteenth of a stroke.

*--request-size* _SIZE_, *--request-rate* _N_
	The clients' load.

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
	Members' worth of distributed spare space.

*--layout* _LAYOUT_
	pddl, pddl-wrap, prime-groups, string, orthogonal, prime, relpr, datum, bibd, random,
	left-symmetric, right-symmetric or fixed.

*--strip* _SIZE_, *--tile* _SIZE_
	A stripe's share of one member, and how much of a member keeps one placement.

*--media* hdd|ssd
	Whether the members are hard disks, or anything that does not seek. Hard disks of 64 GiB or more
	get strips of 512K in tiles of 8M, which are filled in order. From 8 GiB they get shorter ones.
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

See *weftd*(8) for the folders. *NO_COLOR* turns colour off.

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
