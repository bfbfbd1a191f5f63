// Takes one cloud in each encoding with an unmodified roslib, and prints what it received.
import { createHash } from "node:crypto";
import * as ROSLIB from "roslib";

const connect = () =>
  new Promise((resolve) => {
    const ros = new ROSLIB.Ros({ url: process.argv[2] });
    ros.on("connection", () => resolve(ros));
  });
const name = "/pole/lidar/points";
const messageType = "sensor_msgs/PointCloud2";
const digest = (data) =>
  createHash("sha1")
    .update(typeof data === "string" ? Buffer.from(data, "base64") : Buffer.from(data))
    .digest("hex");

async function cloud(compression) {
  const topic = new ROSLIB.Topic({ ros: await connect(), name, messageType, compression });
  const message = await new Promise((resolve) => topic.subscribe(resolve));
  return digest(message.data);
}

async function fragmented() {
  const ros = await connect();
  const arrived = new Promise((resolve) => ros.on(name, resolve));
  ros.callOnConnection({ op: "subscribe", topic: name, fragment_size: 5000 });
  const message = await arrived;
  return digest((message.msg ?? message).data);
}

const ros = await connect();
const [none, cbor, png, fragments] = await Promise.all([cloud("none"), cloud("cbor"), cloud("png"), fragmented()]);
const topics = await new Promise((resolve) => ros.getTopics(resolve));
const details = await new Promise((resolve) => ros.getMessageDetails(messageType, resolve));
const fields = Object.keys(ros.decodeTypeDefs(details));
console.log(JSON.stringify({ clouds: { none, cbor, png, fragments }, topics, fields }));
process.exit(0);
