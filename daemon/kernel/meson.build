frontends_needs = [kernel, nbd_server]
frontends = declare_dependency(
  dependencies: frontends_needs,
  link_with: static_library('frontends', 'attachment.cpp', 'harden.cpp', 'nbd_frontend.cpp',
    'scan_cache.cpp', 'ublk_frontend.cpp', 'ublk_queue.cpp', dependencies: frontends_needs))
