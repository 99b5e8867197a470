# Makes a throwaway root, and runs the arguments in it as process 1. It is run in new namespaces of every kind, by an
# account that has no rights on the machine. It has the machine's programs, under an overlay, and all else is in memory.
set -eu
PATH=/usr/sbin:/usr/bin
mount -t tmpfs -o mode=755 scratch /tmp
mkdir /tmp/root
mount -t tmpfs -o mode=755 root /tmp/root
cd /tmp/root
mkdir -p dev etc opt proc root run srv sys tmp var/log var/tmp var/lib/dpkg/info var/lib/dpkg/updates old
chmod 1777 tmp var/tmp

# An overlay cannot copy up a folder of the machine's root, so each that a package writes to is there from the start.
mkdir -p /tmp/upper/bin /tmp/upper/sbin /tmp/upper/lib/systemd/system
# Device 0:0 hides a file: the kill of procps, a container's ban on starting services, and any mcpgw of the machine's.
for file in bin/kill sbin/policy-rc.d bin/mcpgw; do mknod "/tmp/upper/$file" c 0 0; done
for top in bin sbin lib lib64 libexec; do
	[ -d /usr/$top ] || continue
	mkdir -p usr/$top /tmp/upper/$top /tmp/work/$top
	mount -t overlay -o lowerdir=/usr/$top,upperdir=/tmp/upper/$top,workdir=/tmp/work/$top overlay usr/$top
done
# dpkg renames folders in /usr/share, which an overlay may refuse, so that has only what the root's programs read.
for folder in /usr/share/dpkg /usr/share/nodejs /usr/share/perl*; do
	[ -d "$folder" ] || continue
	mkdir -p ".$folder"
	mount --bind "$folder" ".$folder"
done
for top in bin sbin lib lib64; do ln -s usr/$top $top; done

# None of the machine's units is there to be started.
for folder in usr/lib/systemd/system usr/lib/systemd/system-generators; do
	[ ! -d $folder ] || mount -t tmpfs -o mode=755 units $folder
done
for target in sysinit basic multi-user network-online shutdown; do
	echo '[Unit]' >usr/lib/systemd/system/$target.target
done
# There is no journal either.
mkdir -p etc/systemd/system/mcpgw.service.d
printf '[Service]\nStandardOutput=append:/var/log/mcpgw\n' >etc/systemd/system/mcpgw.service.d/log.conf

echo 'root:x:0:0::/root:/bin/sh' >etc/passwd
echo 'root:x:0:' >etc/group
echo '127.0.0.1 localhost' >etc/hosts
echo 'ID=linux' >etc/os-release
echo 0123456789abcdef0123456789abcdef >etc/machine-id
touch etc/shadow etc/gshadow etc/login.defs

# As on a real system, another package owns the common folders, so that dpkg leaves them.
printf '%s\n' 'Package: base' 'Status: install ok installed' 'Version: 1' 'Architecture: all' 'Maintainer: none' \
	'Description: none' 'Provides: passwd, ca-certificates' >var/lib/dpkg/status
printf '%s\n' /. /etc /lib /lib/systemd /lib/systemd/system /usr /usr/bin /usr/lib /usr/lib/systemd \
	/usr/lib/systemd/system /usr/share >var/lib/dpkg/info/base.list

mount -t tmpfs -o mode=755 dev dev
mkdir dev/pts dev/shm
for device in null zero full random urandom tty; do
	touch dev/$device
	mount --bind /dev/$device dev/$device
done
mount -t devpts -o newinstance,ptmxmode=666 devpts dev/pts
ln -s pts/ptmx dev/ptmx
ln -s /proc/self/fd dev/fd
mount -t tmpfs -o mode=755 run run
mount -t proc proc proc
mount -t sysfs -o ro sys sys
mount -t cgroup2 cgroup sys/fs/cgroup

pivot_root . old
umount -l /old
# systemd logs to /dev/kmsg, and the test shows that if it fails.
mkfifo /dev/kmsg
cat <>/dev/kmsg &
echo 'The root is ready.'
exec env -i container=test "$@"
