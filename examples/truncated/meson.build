project('truncated', 'c', 'cython')

py = import('python').find_installation(pure: false)
# Cython looks for tunefield/_core/streams.pxd under this folder. There is nothing to link.
declarations = run_command(
  py, '-c', 'import pathlib, tunefield; print(pathlib.Path(tunefield.__file__).parents[1])',
  check: true,
).stdout().strip()

py.extension_module('truncated', 'truncated.pyx', cython_args: ['-I', declarations], install: true)
