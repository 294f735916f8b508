# slurm_node.sh NAME OTHER_NAME OTHER_ADDRESS: the first process of a node, in new namespaces.
# All that it starts ends with it. $HOME is the folder that the nodes share.
set -e
# The job's scratch disk and Slurm's state are the node's own. The machine's cgroups are hidden.
for folder in /dev/shm /run /sys/fs/cgroup "$HOME/local"; do mount -t tmpfs none "$folder"; done
cd "$HOME/local"
hostname "$1"
# As on Debian, the node's own name stands for a loopback address.
printf '127.0.0.1 localhost\n127.0.1.1 %s\n%s %s\n' "$1" "$3" "$2" >hosts
printf 'passwd: files\ngroup: files\nhosts: files\n' >nsswitch.conf
for file in hosts nsswitch.conf; do mount --bind "$file" "/etc/$file"; done
ip link set lo up
echo ready

read -r cable_is_in
mkdir /run/munge
munged --force --key-file="$HOME/munge.key" --log-file=munge.log --seed-file=munge.seed >&2
if [ "$1" = first ]; then slurmctld -D >&2 & fi
slurmd -D >&2 &
wait
