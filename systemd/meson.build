prefix = get_option('prefix')
helpers = get_option('libexecdir') / 'weft'
units = 'lib/systemd/system'

# As a quoted word of a unit's or a udev rule's command line takes them.
paths = configuration_data()
foreach key, folder : {'bindir': get_option('bindir'), 'helpers': helpers}
  paths.set(key, (prefix / folder).replace('%', '%%'))
endforeach

foreach unit : ['weft@.service', 'weft-mail@.service', 'weft-scrub@.service',
  'weft-sleep.service', 'weft-activate@.service']
  configure_file(input: unit + '.in', output: unit, configuration: paths, install_dir: units)
endforeach
install_data('weft-mail.socket', 'weft-scrub@.timer', install_dir: units)
install_data('sleep.conf', rename: 'weft.conf', install_dir: units / 'sleep.target.d')
install_data('activate-volume', 'refuse-sleep', 'send-mail', 'unmount-array', install_dir: helpers,
  install_mode: 'rwxr-xr-x')
configure_file(input: '63-weft.rules.in', output: '63-weft.rules', configuration: paths,
  install_dir: 'lib/udev/rules.d')
