store = declare_dependency(
  dependencies: io,
  link_with: static_library('store',
    'areas.cpp', 'channel.cpp', 'entry.cpp', 'label.cpp', 'manifest.cpp', 'member.cpp',
    'heartbeat.cpp', 'holder.cpp', 'page_cache.cpp', 'page_rebuild.cpp', 'table.cpp',
    'elevator.cpp', 'end_mark.cpp', 'scheduler.cpp', 'time_share.cpp',
    'lost_places.cpp', 'page_store.cpp', 'placement.cpp', 'segment_copy.cpp',
    dependencies: io))
