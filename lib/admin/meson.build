# What weft and weftd share.
admin_needs = [jobs, kernel, model, dependency('blkid'), dependency('tomlplusplus')]
admin = declare_dependency(
  dependencies: admin_needs,
  link_with: static_library('admin',
    'client.cpp', 'config.cpp', 'config_file.cpp', 'control_protocol.cpp', 'default_cache.cpp',
    'disk_names.cpp',
    'examiner.cpp', 'finder.cpp', 'history.cpp', 'instance.cpp', 'last_use_file.cpp',
    'path_lookup.cpp', 'serve_options.cpp', 'signature.cpp', 'stale_paths.cpp', 'standby_file.cpp',
    'standby_mark.cpp', 'standby_report.cpp', 'standby_search.cpp', 'takeover.cpp', 'timeouts.cpp',
    dependencies: admin_needs))
