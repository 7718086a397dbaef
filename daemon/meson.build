subdir('nbd')
subdir('kernel')

weftd = executable('weftd', 'array_host.cpp', 'arrivals.cpp', 'dispatcher.cpp', 'control.cpp',
  'daemon.cpp', 'exports.cpp', 'logger.cpp', 'main.cpp', 'memory_file.cpp', 'metrics.cpp',
  'service_manager.cpp', 'worker.cpp',
  dependencies: [admin, frontends, dependency('boost'), dependency('CLI11'),
    dependency('libsystemd')],
  install: true)
