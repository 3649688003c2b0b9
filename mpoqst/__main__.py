"""python -m mpoqst"""

from mpoqst.cli import main

main()
