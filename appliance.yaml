# One node that serves one volume to this machine only.
# docs/configuration.md lists every setting; `sheaf config check` tries an edit.

nodes:
  - name: n1
    address: 127.0.0.1       # to serve other machines, an address that they can reach
  # docs/cluster.md shows how to list more nodes; `make cluster` tries three.

# nfs4: {lease: 30s}         # how long a silent client keeps locks that another wants

volumes:
  - name: vol0
    size: 100GiB             # a limit: space is taken only as it is used
    mode: "0777"             # every user may write to the top directory
    # snapshots: {hourly: 24, daily: 7, weekly: 4}   # how many to keep; see docs/snapshots.md
    # autodelete: {below: 10%}                       # the oldest go when the disk fills up
    exports:                 # the first rule that matches wins; no match, no access
      - clients: [127.0.0.0/8, "::1"]
        access: rw
        root_squash: false   # root stays root, so that `cp -a` keeps owners
      # - {clients: 192.168.1.0/24, access: rw}
