subdir('nbd')
subdir('kernel')

weftd = executable('weftd', 'array_host.cpp', 'arrivals.cpp', 'cache_sizing.cpp',
  'dispatcher.cpp', 'control.cpp',
  'daemon.cpp', 'exports.cpp', 'logger.cpp', 'mail_message.cpp', 'main.cpp', 'memory_file.cpp',
  'metrics.cpp', 'notifier.cpp', 'service_manager.cpp', 'standby.cpp', 'standby_pool.cpp',
  'worker.cpp',
  dependencies: [admin, frontends, dependency('boost'), dependency('CLI11'),
    dependency('libsystemd')],
  install: true)

install_data('alerts.yml', install_dir: get_option('datadir') / 'weft')
