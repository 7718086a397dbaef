scdoc = find_program('scdoc')
foreach page : ['weft.8', 'weftd.8', 'weft.toml.5']
  custom_target(page, input: page + '.scd', output: page, command: scdoc, feed: true, capture: true,
    install: true, install_dir: get_option('mandir') / 'man' + page.split('.')[-1])
endforeach
