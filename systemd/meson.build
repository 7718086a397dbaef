prefix = get_option('prefix')
helpers = get_option('libexecdir') / 'weft'
units = 'lib/systemd/system'

# As a quoted word of a unit's command line takes them.
paths = configuration_data()
foreach key, folder : {'bindir': get_option('bindir'), 'helpers': helpers}
  paths.set(key, (prefix / folder).replace('%', '%%'))
endforeach

foreach unit : ['weft@.service', 'weft-mail@.service', 'weft-scrub@.service']
  configure_file(input: unit + '.in', output: unit, configuration: paths, install_dir: units)
endforeach
install_data('weft-mail.socket', 'weft-scrub@.timer', install_dir: units)
install_data('send-mail', 'unmount-array', install_dir: helpers, install_mode: 'rwxr-xr-x')
install_data('63-weft.rules', install_dir: 'lib/udev/rules.d')
