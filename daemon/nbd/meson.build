nbd_server_needs = [io, dependency('gnutls')]
nbd_server = declare_dependency(
  dependencies: nbd_server_needs,
  link_with: static_library('nbd_server',
    'client_channel.cpp', 'credentials.cpp', 'handshake.cpp', 'listeners.cpp', 'memory_quota.cpp',
    'reply_queue.cpp', 'server.cpp', 'socket.cpp', 'tls.cpp', 'tls_stream.cpp', 'transmission.cpp',
    'write_order.cpp',
    dependencies: nbd_server_needs))
