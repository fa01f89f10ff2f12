# The first process of a guest. Its root is a temporary folder, which the simulator has filled. The lines
# before this one set name, ipv4, ipv6, mode and scratch, and put the command in "$@".
#
# If a kernel without PTRACE_O_EXITKILL is killed, this shell runs on the real machine for a moment. Its
# working directory there is the same temporary folder, in which `proc` is empty, and the machine has no
# /busybox. To be harmless in that moment, the script writes only to relative paths, and does everything
# else through /busybox.
b=/busybox

# Sends a signal to every process except this one and process 1. All are stopped first, so that none can
# start another process or see one die in the meantime.
signal_all() {
  read -r self _ <proc/self/stat || return
  all=
  while :; do
    new=
    for path in proc/[0-9]*; do
      case " 1 $self $all " in *" ${path#proc/} "*) ;; *) new="$new ${path#proc/}" ;; esac
    done
    [ "$new" ] || break
    $b kill -STOP $new 2>&-
    all="$all$new"
  done
  $b kill -"$1" $all 2>&-
  [ "$1" = KILL ] || $b kill -CONT $all 2>&-
}

# Writes a report file for the simulator, and powers off. The path goes through `proc`, so the write
# works only inside a guest.
report() {
  echo "$2" >proc/self/cwd/"$1"
  $b poweroff -f
}

$b mount -t proc proc /proc
echo "$name" >proc/sys/kernel/hostname
# Skip duplicate address detection and router solicitation: addresses are unique, and no router
# advertises.
for setting in accept_dad router_solicitations; do
  echo 0 >proc/sys/net/ipv6/conf/eth0/$setting
done
$b ip link set lo up &&
  $b ip link set eth0 up &&
  $b ip address add "$ipv4/8" dev eth0 || report problem "it has no network device"
$b ip route add default dev eth0
[ -d /proc/sys/net/ipv6 ] && [ "$ipv6" != :: ] && $b ip address add "$ipv6/64" dev eth0

$b mount -t hostfs -o "$mode,/proc/self/cwd/origin" none /root ||
  report problem "it could not mount the root folder"
[ -d /root/dev ] && $b mount -t devtmpfs dev /root/dev
[ -d /root/proc ] && $b mount -t proc proc /root/proc
[ -d /root/sys ] && $b mount -t sysfs sys /root/sys
[ -f /root/etc/hosts ] && $b mount -o bind /hosts /root/etc/hosts
if [ "$scratch" = yes ]; then
  $b mount -t ramfs tmp /root/tmp
elif [ "$mode" = ro ]; then
  export TMPDIR=/dev/shm
fi
$b cp -a /extras/. /dev

# Output goes through pipes, because a program that reopened /dev/stdout would truncate a file.
$b mkfifo /dev/.stdout /dev/.stderr /dev/.never
copiers=
for stream in stdout stderr; do
  (trap '' TERM; exec $b cat <dev/.$stream >>$stream) &
  copiers="$copiers $!"
done

# Nobody writes to this FIFO, so a read with a timeout sleeps without starting a process.
exec 3<>dev/.never
nap() { read -r -t "$1" _ <&3; }

(
  until [ -e stop ]; do nap 1; done
  signal_all TERM
  nap 5
  signal_all KILL
) &

# The subshell keeps the shell's message about a killed command out of the command's output.
(exec $b chroot /root "$@" </dev/null >dev/.stdout 2>dev/.stderr 3<&-)
status=$?
# In a shutdown, processes that still hold the output pipes get the rest of their five seconds.
if [ -e stop ]; then wait $copiers; else nap 0.001; fi
signal_all KILL
wait

# Closed connections with undelivered data get up to a minute to deliver it.
has_orphans() {
  while read -r line; do
    case $line in TCP:*' orphan '[1-9]*) return 0 ;; esac
  done </proc/net/sockstat
  return 1
}
naps=0
while has_orphans && [ $((naps += 1)) -le 600 ]; do nap 0.1; done

report status $status
