weftd(8)

# NAME

weftd - serve one Weft array as a block device

# SYNOPSIS

*weftd* _NAME_ [_MEMBER_...] [_OPTION_...]

# DESCRIPTION

*weftd* serves the array over NBD, in the foreground, on the socket _NAME_.nbd in the runtime
folder: as export _NAME_ and as the default export. *weft*(8) controls it. There is one daemon a
name, and it keeps other programs off its members.

Members are known by their labels, never by their paths or order. Given members are the only ones
used. Otherwise it tries the paths in *weft.toml*(5), then those in the labels, then the machine's
block devices, unless all members are files or exports. It claims nothing, and opens nothing local
for writing, until a label has named this array. It leaves alone a disk that holds something else
now, and prefers the disks that it last used to copies of them.

If _NAME_.toml has the UUID of another array, it serves the one that it was given, warns, and does
not remember it.

It starts degraded if members are missing, and takes them back when they turn up under any name.
It hears of new, changed and removed disks from udev, and also looks every second. At its first
start under systemd after a boot, it first gives them *member-wait*, unless they are offline. A
member that another program holds prevents the start, unless the labels have it as out already.

If it is killed, the next daemon finds every acknowledged write in _NAME_.mem and takes over the
kernel device. If the *attach* setting asks for a device that cannot be made, the start fails.

Under systemd it stops at shutdown after the users of its device. A suspend is refused while that
device is busy.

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
	Start although more is missing than the code tolerates. What cannot be computed reads as an I/O
	error. Members that are out of date give what can be shown to be unchanged. Use it with
	*--read-only*, to copy off what is left.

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
	Write everything back and stop. A kernel device that is in use waits for the next daemon.

*SIGHUP*
	Read the settings file again. After an error, nothing has changed.

# ENVIRONMENT

*WEFT_RUNTIME_DIR*
	The runtime folder. The default is /run/weft for root, else $XDG_RUNTIME_DIR/weft or
	/run/user/_UID_/weft, else /tmp/weft-_UID_. It should be in memory, and a socket's path in it
	may have 107 bytes.

*WEFT_CONFIG_DIR*
	The folder of _NAME_.toml, and of the history too. The default is /etc/weft for root, else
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
	In the runtime folder: the export and the control socket, for their owner only.

_NAME_.mem
	In the runtime folder: writes that are acknowledged and not yet on the members. Never remove
	it by hand.

_NAME_.lock, _NAME_.log, _NAME_.args
	In the runtime folder: the lock on the name, and the log and the arguments of *weft start*.

_NAME_.standby
	Beside _NAME_.toml: the standby disks. Change it with *weft spare*.

_NAME_.events, _NAME_.disks
	The history, and the disks that were last used: in /var/lib/weft for root, else in
	$XDG_STATE_HOME/weft.

# EXIT STATUS

0 after a clean stop, 1 if it could not start or could not write everything back, 2 for bad usage.

# SEE ALSO

*weft*(8), *weft.toml*(5)
