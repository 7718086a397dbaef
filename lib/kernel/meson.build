kernel_needs = [system, dependency('libnl-genl-3.0', include_type: 'system')]
kernel = declare_dependency(
  dependencies: kernel_needs,
  link_with: static_library('kernel', 'nbd_netlink.cpp', 'records.cpp', 'system.cpp',
    'ublk_control.cpp', 'usage.cpp', 'waiting_device.cpp', dependencies: kernel_needs))
