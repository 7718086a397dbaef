kernel_needs = [daemon_base, nbd_server, dependency('libnbd'),
  dependency('libnl-genl-3.0', include_type: 'system')]
kernel = declare_dependency(
  dependencies: kernel_needs,
  link_with: static_library('kernel', 'attachment.cpp', 'harden.cpp', 'leftovers.cpp',
    'nbd_frontend.cpp', 'nbd_netlink.cpp', 'records.cpp', 'system.cpp', 'ublk_control.cpp',
    'ublk_frontend.cpp', 'ublk_queue.cpp', 'usage.cpp', dependencies: kernel_needs))
