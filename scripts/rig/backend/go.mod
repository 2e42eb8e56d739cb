module pointsman.dev/rig/backend

go 1.26.0
