# What weft and weftd share.
admin_needs = [jobs, kernel, dependency('tomlplusplus')]
admin = declare_dependency(
  dependencies: admin_needs,
  link_with: static_library('admin', 'client.cpp', 'config.cpp', 'config_file.cpp', 'files.cpp',
    'finder.cpp', 'history.cpp', 'home.cpp', 'process.cpp', 'protocol.cpp', 'serve_options.cpp',
    'takeover.cpp', 'words.cpp', dependencies: admin_needs))
