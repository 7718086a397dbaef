# What weft and weftd share.
admin_needs = [jobs, kernel, dependency('tomlplusplus')]
admin = declare_dependency(
  dependencies: admin_needs,
  link_with: static_library('admin',
    'client.cpp', 'config.cpp', 'config_file.cpp', 'control_protocol.cpp', 'finder.cpp',
    'history.cpp', 'instance.cpp', 'serve_options.cpp', 'takeover.cpp',
    dependencies: admin_needs))
