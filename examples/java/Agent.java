// An agent that shares no code with bupu. It needs kafka-clients and jackson-databind on the class path:
//     java -cp 'jars/*' Agent.java BOOTSTRAP REGION DATACENTER [LAST_SEQ]
// It prints what its datacenter must do, and stops after LAST_SEQ if that is given. It reads every partition,
// since a region keeps its own when the topic gets more. BUPU_NAMESPACE names another namespace.
// With BUPU_ACKNOWLEDGE=true it sends answers and heartbeats, and keeps an old copy until it is told to stop it.

import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.node.ObjectNode;
import java.time.Duration;
import java.util.HashSet;
import java.util.Map;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.StringDeserializer;
import org.apache.kafka.common.serialization.StringSerializer;

public class Agent {
    static final String NAMESPACE = System.getenv().getOrDefault("BUPU_NAMESPACE", "bupu");

    static void send(KafkaProducer<String, String> producer, String region, ObjectNode event) throws Exception {
        var record = new ProducerRecord<>(NAMESPACE + ".events", region, event.toString());
        record.headers().add("bupu-feed", "agent".getBytes());
        producer.send(record).get();
    }

    public static void main(String[] args) throws Exception {
        String region = args[1], mine = args[2];
        long last = args.length > 3 ? Long.parseLong(args[3]) : Long.MAX_VALUE;
        Map<String, Object> settings = Map.of("bootstrap.servers", args[0], "isolation.level", "read_committed");
        String topic = NAMESPACE + ".commands";
        var json = new ObjectMapper();
        boolean answers = Boolean.parseBoolean(System.getenv("BUPU_ACKNOWLEDGE"));
        var text = new StringSerializer();
        try (var consumer = new KafkaConsumer<>(settings, new StringDeserializer(), new StringDeserializer());
                var producer = answers ? new KafkaProducer<>(settings, text, text) : null) {
            var partitions = consumer.partitionsFor(topic).stream()
                    .map(info -> new TopicPartition(info.topic(), info.partition())).toList();
            consumer.assign(partitions);
            consumer.seekToBeginning(partitions);
            long seen = 0, log = 0, nextHeartbeat = 0;
            var running = new HashSet<String>();
            while (seen < last) {
                if (answers && System.currentTimeMillis() >= nextHeartbeat) {
                    ObjectNode heartbeat = json.createObjectNode().put("type", "heartbeat").put("seq", seen);
                    heartbeat.putArray("datacenters").add(mine);
                    send(producer, region, heartbeat);
                    nextHeartbeat = System.currentTimeMillis() + 1500;
                }
                for (var record : consumer.poll(Duration.ofSeconds(1))) {
                    if (!region.equals(record.key())) continue;
                    var header = record.headers().lastHeader("bupu-log");
                    long itsLog = header == null ? 0 : Long.parseLong(new String(header.value()));
                    JsonNode command = json.readTree(record.value());
                    long seq = command.get("seq").asLong();
                    if (itsLog > log) { // the region has begun anew, with none of its earlier chains
                        running.forEach(old -> System.out.println("stop " + old));
                        running.clear();
                        if (seq == 1) seen = 0;
                        log = itsLog;
                    }
                    if (seq <= seen) continue;
                    if (seq != seen + 1) throw new IllegalStateException("commands after " + seen + " are missing");
                    seen = seq;
                    String chain = command.get("chain").asText();
                    boolean here = mine.equals(command.get("datacenter").asText());
                    boolean release = command.get("type").asText().equals("release");
                    boolean leaves = mine.equals(command.path("source").asText())
                            && !(answers && command.path("keep_source").asBoolean());
                    if (here && !release) {
                        running.add(chain);
                        System.out.println("run " + chain + " " + command.get("cpu"));
                        // An answer is the command with another type: "done", or "failed" with a "cause".
                        if (answers) send(producer, region, ((ObjectNode) command).put("type", "done"));
                    } else if (here || leaves || (answers && mine.equals(command.path("stop_on").asText()))) {
                        running.remove(chain);
                        System.out.println("stop " + chain);
                    }
                }
            }
        }
    }
}
