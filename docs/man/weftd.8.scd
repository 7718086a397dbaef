weftd(8)

# NAME

weftd - serve one Weft array as a block device

# SYNOPSIS

*weftd* _NAME_ [_MEMBER_...] [_OPTION_...]

# DESCRIPTION

*weftd* serves one array over NBD, and runs in the foreground. It listens on the socket _NAME_.nbd
in the runtime directory, where the array is both the export _NAME_ and the default export. Each
array has one daemon, which keeps other programs off its members. *weft*(8) starts and controls it,
and defines the terms used here.

## Finding the members

Members are recognised by their labels, never by their paths or order. If you name members, only
those are used. Otherwise the daemon tries the paths in *weft.toml*(5), then the paths in the labels
that it has found, and then all of the machine's block devices. It skips that last step if all
members are files or NBD exports.

It neither locks a disk nor opens a local one for writing until it has read this array's label
there. It leaves alone a disk that has since been put to another use. If it finds both a member and
a copy of it, it prefers the disk that it used last.

If the members that you name belong to another array than the one whose UUID is in _NAME_.toml, it
serves them and warns. The next plain start uses the array in the file again.

## Missing members

If members are missing, the array starts degraded, and takes them back when they turn up under any
name. The daemon hears of new, changed and removed disks from udev, and also looks every second.

At its first start under systemd after a boot, it waits up to *member-wait* for missing members,
except those that were taken offline. If another program holds a member open exclusively, the start
fails, unless the labels already record that member as out of the array.

## Crashes and shutdown

If the daemon is killed, the next one finds every acknowledged write in _NAME_.mem, and takes over
the kernel device. If the *attach* setting asks for a device that cannot be made, the start fails.

At shutdown under systemd, it stops after the users of its device have stopped. The machine refuses
to suspend while that device is busy.

# OPTIONS

*--listen* _HOST_:_PORT_
	Also serve over TCP. Beyond loopback this needs TLS or *--insecure*.

*--tls-certificates* _FOLDER_, *--tls-psk* _FILE_
	Admit only clients with a certificate, or with a pre-shared key, except on _NAME_.nbd.

*--insecure*
	Let anyone who reaches the port read and write the array.

*--uuid* _UUID_
	Of several arrays with the name, take this one.

*--read-only*
	Write nothing to the members.

*--force*
	Start although more is missing than the code tolerates. Use it with *--read-only*, to copy off
	what is left. Data that cannot be reconstructed reads as an I/O error. Members that are out of
	date supply only the blocks that can be shown to be unchanged.

	It is also needed after a crash if every copy of a journal record has been destroyed. The
	blocks that the record covered may then be out of date.

*--set* _KEY_=_VALUE_
	Override a setting for this run. Repeatable.

*--log* _FILE_
	Once serving, close standard error and log to _FILE_, which moves to _FILE_.old at 512 KiB.

*--child*
	Serve from a child process, which gets this one's signals and dies with it. A process cannot
	finish exiting while a hung disk holds one of its commands; with this flag only the child stays
	behind. A systemd unit then needs NotifyAccess=all and KillMode=process.

*--help*, *--version*
	Print that, and exit.

# SIGNALS

*SIGTERM*, *SIGINT*
	Write all cached data to the members, and stop. If the kernel device is in use it stays, and
	its I/O waits for the next daemon.

*SIGHUP*
	Read the settings file again. If it has an error, all settings stay as they were.

# ENVIRONMENT

*WEFT_RUNTIME_DIR*
	The runtime directory. The default is /run/weft for root, else $XDG_RUNTIME_DIR/weft or
	/run/user/_UID_/weft, else /tmp/weft-_UID_. It should be in memory, and a socket's path in it
	may have 107 bytes.

*WEFT_CONFIG_DIR*
	The directory of _NAME_.toml, and of the history too. The default is /etc/weft for root, else
	$XDG_CONFIG_HOME/weft.

*WEFT_DEVICES*
	Patterns, separated by colons, for the paths to scan in place of all block devices. If it is
	empty, nothing is scanned.

*WEFT_MAIL_SOCKET*
	Where to hand mail over, in place of running *sendmail*(8). The unit names that of
	weft-mail.socket.

*LISTEN_FDS*, *NOTIFY_SOCKET*, *WATCHDOG_USEC*
	Socket activation, readiness and the watchdog, as systemd and libnbd use them.

# FILES

_NAME_.nbd, _NAME_.ctl
	In the runtime directory: the export and the control socket, for their owner only.

_NAME_.mem
	In the runtime directory: writes that are acknowledged and not yet on the members. Never remove
	it by hand.

_NAME_.lock, _NAME_.log, _NAME_.args
	In the runtime directory: the lock on the name, and the log and the arguments of *weft start*.

_NAME_.standby
	Beside _NAME_.toml: the standby disks. Change it with *weft spare*.

_NAME_.events, _NAME_.disks
	The history, and the disks that were last used: in /var/lib/weft for root, else in
	$XDG_STATE_HOME/weft.

# EXIT STATUS

0 after a clean stop, 1 if it could not start or could not write everything back, 2 for bad usage.

# SEE ALSO

*weft*(8), *weft.toml*(5)
